"""What `Mixer` needs because the model, the loop and the process group are the user's."""
