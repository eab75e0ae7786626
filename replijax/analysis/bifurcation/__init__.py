"""How fixed points move, appear and lose stability as parameters change."""
