# dev.py does the work, and says what each task is.
PYTHON ?= python3
TASKS := demo quick test long fuzz docs wheel bench setup lock

.PHONY: $(TASKS)
$(TASKS):
	$(PYTHON) dev.py $@
