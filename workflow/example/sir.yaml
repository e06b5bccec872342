# An epidemic among N people, of whom only the sick are counted.
equations:
  S: -beta * S * I / N
  I: beta * S * I / N - gamma * I
parameters: [beta, gamma] # or beta: {guess: 1, min: 0, max: 5}
constants: {N: 1000}
initial: {time: 2024-03-01, S: 998, I: 2} # what is left out is estimated
observe: {sick: I} # column: expression
noise: auto # or constant, proportional, equal
