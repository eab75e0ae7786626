"""What is known exactly of finite populations."""
