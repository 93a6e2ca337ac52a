"""What a run writes as it goes, on all ranks: results, checkpoints and exports."""
