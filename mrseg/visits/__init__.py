"""Change between one person's visits: their template, the scanner's drift, atrophy and lesions."""
