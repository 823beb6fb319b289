# A ball on a beam, balanced from a history of positions by training/train_ball_and_beam.py.
# No sensor gives the speed, so the policy reads the last four positions.
/**:
  ros__parameters:
    format_version: 1
    period: 0.05
    time_model: continuous

    states: [position, speed]
    state:
      position: {dynamics: "speed", initial: [0.1, 0.2]}  # m from the middle
      speed: {dynamics: "5/7*9.81*sin(tilt) + bumps", initial: [-0.05, 0.05]}  # a rolling sphere
    disturbance:
      bumps: {range: [-0.05, 0.05]}  # m/s²

    outputs: [position]
    output:
      position: {noise: [-0.0005, 0.0005]}

    commands: [tilt]
    command:
      tilt: {scale: 0.2, limits: [-0.2, 0.2]}  # rad
    controller:
      model: "ball_and_beam.onnx"
      shared_inputs: true  # the policy reads the samples that the monitor reads
      inputs: ["history(position, 4)"]  # oldest first

    constraint:
      on_the_beam: "abs(position) <= 0.5"
    lookahead:
      horizon: 0.5  # it cannot carry a history, so it lets the tilt be anything within its limits
