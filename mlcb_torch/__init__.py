"""Online model selection for PyTorch: train M of K models per batch and serve the best."""
