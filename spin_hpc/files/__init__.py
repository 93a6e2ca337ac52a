"""What a run writes: results, checkpoints and exports. `storage` reads them."""
