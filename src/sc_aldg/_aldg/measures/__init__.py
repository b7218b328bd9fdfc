"""The ten other measures of dependence that the paper compares."""
