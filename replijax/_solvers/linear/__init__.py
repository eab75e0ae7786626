"""Linear algebra: eigenvalues, long products of matrices, and large Markov chains."""
