"""The best known time of each gallery problem. docs/gallery.md gives the sources."""

BEST = {
    "zermelo": 1.099197,
    "regatta": 0.90784,
    "brockett6": 1.069348,
    "brockett6-twist": 2.112681,
    "brockett3": 0.675994,
    "double-integrator": 2.0,
    "brachistochrone": 1.801603,
    "shear": 5.264932,
    "island": 4.511299,
    "race-car": 1.904682,
    "dubins": 8.272519,
    "dubins-wrap": 5.000945,
    "f8": 3.78086,
    "particle": 0.554571,
    "quadrotor": 1.131859,
    "robot-arm": 9.140936,
    "cart-pole": 0.90908,
    "pendulum": 12.56721,
    "reeds-shepp": 2.63623,
    "plate": 0.69993,
}
