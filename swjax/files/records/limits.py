"""Sizes well above real use. Past them, a column has probably been given the wrong role."""

MAX_MEAN_PARAMETERS = 300  # periods + treatment + covariate columns
