name: lawnmower
