"""Who meets whom (`graph`, `lattices`), what they earn (`payoffs`), whom they copy (`rules`)."""
