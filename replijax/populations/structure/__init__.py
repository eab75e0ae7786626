"""Who meets whom (`graph`, `lattices`), what they earn (`payoffs`), and whom they copy (`rules`)."""
