name: exhaustive
