# The paper's corpus: 360 Dutch songs in 26 families.
name: mtc_ann
