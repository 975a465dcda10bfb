# The large Meertens collection of songs and instrumental tunes.
name: mtc_fs_inst
