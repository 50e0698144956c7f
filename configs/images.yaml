# python examples/lightning_images.py --config configs/images.yaml
learning_rate: 0.01
batch_size: 64
trainer:
  devices: 1
  max_epochs: 8
  logger: false
  enable_checkpointing: false
  enable_model_summary: false
