"""Two inputs whose elasticity of substitution need not be 1."""
