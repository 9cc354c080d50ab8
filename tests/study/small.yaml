offline: true
cases:
  wave:
    simulate:
      equation: wave
      seed: 1
      size: 2.4
      cells: 24
      boundary: periodic
      time_step: 0.012
      frames: 130
      speed: 1.4
      damping: 0.22
      decay: 0.015
      observation_sd: 0.05
      process_sd: 0.02
      source_width: 0.2
      sources:
        - {x: 0.5, y: 0.6, amplitude: 40, frequency: 2.1}
      change_step: 100
      anomalies:
        - {x: 1.7, y: 1.8, amplitude: 350, frequency: 1.8}
    train: 80
    models:
      second_order: {periodic: true, noise: uniform, spectrum: gaussian}
    detect: {ewma: 0.15, factor: 1.2, burn_in: 20, false_alarm: 0.05}
study: {preset: tiny, models: [second_order]}
