"""Results as files, tables, figures, an HTML page and TensorBoard logs."""
