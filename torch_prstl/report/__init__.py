"""TensorBoard, pictures and autopilot files."""
