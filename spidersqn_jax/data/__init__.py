"""Sources of rows (dense, sharded, sparse, on the host), samplers, and stream batches."""
