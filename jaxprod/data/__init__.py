"""Files and frames in, panels and estimation samples out."""
