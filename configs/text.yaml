# python examples/trainer_text.py --config configs/text.yaml
model: sentence-transformers/all-MiniLM-L6-v2
layers: 2
arguments:
  output_dir: outputs/text
  num_train_epochs: 4
  learning_rate: 0.0002
  per_device_train_batch_size: 64
  per_device_eval_batch_size: 256
  save_total_limit: 1
  report_to: none
