"""Works out how a user's outputs and loss are laid out. Frozen: `outputs.*` settles any doubt."""
