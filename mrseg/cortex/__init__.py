"""From the tissues' fractions to the white and pial surfaces, their parcels and thickness."""
