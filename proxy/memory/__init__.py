"""What a model needs, and what a device has. It observes, and never starts or stops anything."""
