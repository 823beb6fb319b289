/**:
  ros__parameters:
    format_version: 1
    period: 0.1
    time_model: discrete
    states: [position, speed]
    state:
      position: {dynamics: "position + period*speed", initial: [-0.1, 0.1]}
      speed: {dynamics: "0.9*speed + period*push", initial: [0.9, 1.1]}
    disturbance:
      push: {range: [-0.5, 0.5]}
    outputs: [position, speed]
    output:
      position: {noise: [-0.01, 0.01]}
      speed: {noise: [-0.02, 0.02]}
    constraint:
      wall: "position <= 5"
    observer:
      gain: [
        1.0, 0.1,
        0.0, 0.9
        ]
      gamma: 1.42987
