"""Large markets: a continuum of each type, in closed form or by integration."""
