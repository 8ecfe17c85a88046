# Add your own as +callbacks.NAME._target_=module.Class
