# Your own model: model=custom model._target_=my_module.MyModel +model.my_argument=3
_target_: ???
