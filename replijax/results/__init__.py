"""What results have in common: their kinds, phases, replicates and provenance."""
