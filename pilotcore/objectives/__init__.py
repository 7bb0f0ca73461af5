"""What `joint` and `search` optimise: the chain of `links`, in closed form and with gradients."""
