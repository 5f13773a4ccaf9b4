image: map.pgm
resolution: 1
origin: [500000, -20, 0]
negate: 0
occupied_thresh: 0.65
free_thresh: 0.196
