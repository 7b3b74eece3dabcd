"""What `minimize` measures of the loss besides its gradient, and the verdict that rests on it."""
