"""From curves or readings to the arrays that a sampler runs on."""
