# The pendulum of pendulum.yaml behind a shield, whose backup is a feedback law.
/**:
  ros__parameters:
    format_version: 1
    period: 0.02  # the policy runs at 50 Hz
    time_model: continuous  # each `dynamics` is a derivative

    states: [angle, rate]
    state:
      angle:  # rad from upright
        dynamics: "rate"
        initial: [0.3, 0.5]
      rate:  # rad/s
        dynamics: "gravity/length*sin(angle) + (torque + push - friction*rate)/(mass*length^2)"
        initial: [-0.2, 0.2]
    constant:
      gravity: 9.81
      length: 0.5
      mass: 1.0
      friction: 0.02
    disturbance:
      push: {range: [-0.05, 0.05]}  # N·m: draughts, the cable, and whatever the model leaves out

    # An output with a state's name and no `equals` measures that state. Noise is a hard bound on
    # reading minus truth, not a standard deviation.
    outputs: [angle, rate]
    output:
      angle: {noise: [-0.001, 0.001]}
      rate: {noise: [-0.01, 0.01]}

    commands: [torque]
    command:
      torque:
        scale: 4.0  # the network gives a share of 4 N·m
        limits: [-4.0, 4.0]
        delay: [0.0, 0.012]  # the shield's own time: in the node, up to half a period
        backup: "-12*angle - 2.5*rate"
        on_timeout: 0.0  # what goes out while the backup has no readings
        type: "nnmon_ros/msg/Signals"
    controller:
      model: "pendulum.onnx"
      inputs: [angle, rate]

    constraint:
      recoverable: "-0.8 <= angle <= 0.8"  # at 0.95 rad, gravity outweighs the motor
    lookahead:
      horizon: 0.5  # seconds; each period of it adds to a cycle's cost
    shield:
      mode: enforce
      until: "abs(angle) <= 0.5 and abs(rate) <= 1"  # from here the backup swings up by under 0.1 rad
      horizon: 2.0
