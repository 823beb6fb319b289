# A race car with first guesses, for calibration. The columns of Putnam_park2023_run4_2.csv,
# an Indy Autonomous Challenge log in linklab-uva/deep-dynamics:
# --map v=vx --map r=omega --map wheel="(wheel_rl + wheel_rr)/7.2"
/**:
  ros__parameters:
    period: 0.04
    time_model: continuous
    states: ["x", "y", "phi", "v", "r"]
    state:
      x: {dynamics: "v*cos(phi) - side*sin(phi)"}
      y: {dynamics: "v*sin(phi) + side*cos(phi)"}
      phi: {dynamics: "r + drift"}
      v: {dynamics: "accel", range: [-1.0, 80.0]}
      r: {dynamics: "(v*delta/(L + K*v^2) - r + rerr)/tau", range: [-2.0, 2.0]}
    constant: {L: 3.04, K: 0.002, tau: 0.1}
    disturbance:
      side: {range: [-1.5, 1.5]}
      drift: {range: [-0.01, 0.01]}
      accel: {range: [-10.0, 6.0]}
      rerr: {range: [-0.1, 0.1]}
    outputs: ["x", "y", "phi", "v", "wheel", "r"]
    output:
      x: {noise: [-0.03, 0.03]}
      y: {noise: [-0.03, 0.03]}
      phi: {noise: [-0.003, 0.003], wraps: true}
      v: {noise: [-0.05, 0.05]}
      wheel: {equals: "v", noise: [-0.1, 0.1], relative_noise: 0.02}
      r: {noise: [-0.01, 0.01]}
    commands: [delta]
    command:
      delta: {limits: [-0.3, 0.3]}
