# python examples/lightning_backbone.py fit --config configs/backbone.yaml
seed_everything: 0
data:
  num_samples: 4096 # of 48,546 rows, in each epoch
  batch_size: 64
  uniform_mix: 0.5
model:
  width: 32
  ridge: 10.0
  learning_rate: 0.001
trainer:
  devices: 1
  max_epochs: 20
  callbacks:
    - class_path: torchlvs.LeveragedVolumeCallback
      init_args:
        sampler: sampler # attributes of the data module
        dataset: train_set
        embed: backbone # submodules of the model
        head: head
        every_n_epochs: 5
        batch_size: 2048
