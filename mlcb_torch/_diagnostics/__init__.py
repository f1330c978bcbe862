"""Why a batch or an expert failed. It runs on an expert's first batches and after a fault."""
