"""The posterior of one latent Gaussian model at given hyperparameters.

The linear predictor is η = Xc, the prior precision is S, and the posterior precision is
V = XᵀWX + S. The coefficients c are, in this order:

| part | size | holds                                                            |
| ---- | ---- | ---------------------------------------------------------------- |
| θ    | D    | the surface, in the reduced coordinates of the spline basis Q    |
| u    | q    | the sparse terms, such as random effects                         |
| α    |      | the null space of the surface's penalty: t values for each group |
| β    | p    | the dense columns Z: covariates and curves                       |

Other shapes are written with n observations, N cells, and m Bernstein coefficients in a cell.
"""
