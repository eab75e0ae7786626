"""Following curves of fixed points and of cycles along a parameter."""
