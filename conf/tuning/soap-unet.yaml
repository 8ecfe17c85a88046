# The best on case 3's validation set with batches of 16, of rates a factor of two apart.
dcrm: 4.0e-3
