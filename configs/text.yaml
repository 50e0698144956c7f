# python examples/trainer_text.py --config configs/text.yaml
model: sentence-transformers/all-MiniLM-L6-v2
layers: 1
words: 2000
arguments:
  output_dir: outputs/text
  num_train_epochs: 5
  learning_rate: 0.0005
  per_device_train_batch_size: 32
  per_device_eval_batch_size: 256
  save_total_limit: 1
  report_to: none
