"""The models of the paper. They make snapshots and integrate; all reduction is done by `qdeim`."""
