# python examples/coreset_images.py --config configs/coreset.yaml
keep: 0.1
steps: 300
first_steps: 50
spoil: 0.1
trainer:
  devices: 1
  logger: false
  enable_checkpointing: false
  enable_model_summary: false
  enable_progress_bar: false
