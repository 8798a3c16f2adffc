"""Who was scanned, when, and their covariates: one typed record a scan, from any source."""
