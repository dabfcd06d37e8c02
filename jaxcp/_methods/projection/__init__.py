"""Methods that project and multiply, and never factor a Jacobian."""
