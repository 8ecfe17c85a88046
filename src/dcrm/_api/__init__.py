"""The public calls: solving, predicting, differentiating, homogenising and saving."""
