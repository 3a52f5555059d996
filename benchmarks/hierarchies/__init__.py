"""Large hierarchical and latent models: evidence beside TMB and bridgesampling, and at scale."""
