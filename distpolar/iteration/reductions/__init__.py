"""Problems that are reduced to the decomposition of one square or tall matrix, with respect to signatures."""
