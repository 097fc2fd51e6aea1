"""What a job with a GPU needs besides its GPU's memory, which `lifecycle/gpu/` moves."""
