"""Selection of the hyperparameters: λ, the weights of the penalty, and those of the terms."""
