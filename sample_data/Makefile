# The examples of Drmač and Gugercin's paper. Everything lands in build/; start at build/results.md.
QDEIM ?= qdeim
PYTHON ?= python3
B ?= build

RANDOM_BASES ?= 200
SEEDS ?= 51
RC_RANKS ?= 2 4 6 8 10 12 14 16 18 20
FN_RANKS ?= 4 5 6 7
THRESHOLDS = 116.4 582.1 3394

# Models are named METHOD-RANK.
method = $(word 1,$(subst -, ,$*))
rank = $(word 2,$(subst -, ,$*))
models = $(foreach r,$(2),$(B)/$(1)_deim-$(r).json $(B)/$(1)_qdeim-$(r).json)
MODEL = $(PYTHON) -m models

RC_ERRORS = $(call models,rc,$(RC_RANKS))
FN_ERRORS = $(call models,fn,$(FN_RANKS))
REPORTS = $(RC_ERRORS) $(FN_ERRORS) $(THRESHOLDS:%=$(B)/qdeimr_%.jsonl) \
	$(addprefix $(B)/,oscillation.json sinh.json random_bases.jsonl rotations.jsonl)
PLOTS = $(addprefix $(B)/,oscillation_spectrum.png oscillation_points.png oscillation_errors.png \
	oscillation_methods.png sinh_methods.png random_bases.png rc_ladder.png)

.DELETE_ON_ERROR:
.SECONDARY:
.PHONY: all reduced-models clean

all: $(B)/results.md $(PLOTS)

reduced-models: $(RC_ERRORS) $(FN_ERRORS)

$(B)/results.md: report.py $(REPORTS)
	$(PYTHON) report.py $(B) $@

$(B)/random_bases.png: report.py $(B)/random_bases.jsonl $(B)/rotations.jsonl
	$(PYTHON) report.py $(B) $@

$(B)/rc_ladder.png: report.py $(RC_ERRORS)
	$(PYTHON) report.py $(B) $@

$(B):
	mkdir -p $@

clean:
	rm -rf $(B)

# The damped oscillation (Example 3.1)

$(B)/oscillation_200.npy: models/functions.py | $(B)
	$(MODEL).functions oscillation 200 $@

$(B)/oscillation_U.npy: snapshots.npy | $(B)
	$(QDEIM) pod $< -o $@

$(B)/oscillation_spectrum.png: snapshots.npy | $(B)
	$(QDEIM) pod $< -o /dev/null --plot $@

$(B)/oscillation_points.txt: $(B)/oscillation_U.npy
	$(QDEIM) select $< -o $@

$(B)/oscillation_points.png: $(B)/oscillation_U.npy
	$(QDEIM) select $< -o /dev/null --plot $@

$(B)/oscillation_errors.png: $(B)/oscillation_U.npy $(B)/oscillation_points.txt $(B)/oscillation_200.npy
	$(QDEIM) project $^ --plot $@

$(B)/oscillation.json: $(B)/oscillation_U.npy $(B)/oscillation_200.npy
	$(QDEIM) compare $^ --methods deim,qdeim,qdeimr,random --json > $@

$(B)/oscillation_methods.png: $(B)/oscillation_U.npy $(B)/oscillation_200.npy
	$(QDEIM) compare $^ --methods deim,qdeim,qdeimr,minnorm --ranks 2:34:2 --plot $@ > /dev/null

$(B)/qdeimr_%.jsonl: $(B)/oscillation_U.npy
	for seed in $$(seq $(SEEDS)); do \
	  $(QDEIM) select $< -m qdeimr --max-constant $* --seed $$seed --json -q || exit; \
	done > $@

# The sinh function against random rows (Remark 3.4)

$(B)/sinh.npy $(B)/sinh-between.npy: $(B)/%.npy: models/functions.py | $(B)
	$(MODEL).functions $* $@

$(B)/sinh_U.npy: $(B)/sinh.npy
	$(QDEIM) pod $< --rank 11 -o $@

$(B)/sinh.json: $(B)/sinh_U.npy $(B)/sinh-between.npy
	$(QDEIM) compare $^ --methods deim,qdeim,qdeimr,random --json > $@

$(B)/sinh_methods.png: $(B)/sinh_U.npy $(B)/sinh-between.npy
	$(QDEIM) compare $^ --methods deim,qdeim,random --ranks 1:11 --plot $@ > /dev/null

# Random bases, and rotations of one basis (Example 2.4)

$(B)/random_bases.jsonl: models/functions.py | $(B)
	for seed in $$(seq 0 $$(($(RANDOM_BASES) - 1))); do \
	  $(MODEL).functions random $$seed | $(QDEIM) compare - --methods deim,qdeim --json || exit; \
	done > $@

$(B)/rotations.jsonl: $(B)/fn_U.npy
	for seed in $$(seq $(SEEDS)); do \
	  $(MODEL).functions rotate $< $$seed | $(QDEIM) compare - --methods deim,qdeim --json || exit; \
	done > $@

# The nonlinear RC ladder (section 2.2.2)

$(B)/rc.npz: models/rc_ladder.py models/dormand_prince.py | $(B)
	$(MODEL).rc_ladder full $@

$(B)/rc_V.npy: $(B)/rc.npz
	$(QDEIM) pod $<:X --snapshot-axis 1 --rank 20 -o $@

$(B)/rc_U.npy: $(B)/rc.npz
	$(QDEIM) pod $<:F --snapshot-axis 1 --rank 20 -o $@

$(B)/rc_%.txt: $(B)/rc_U.npy
	$(QDEIM) select $< --method $(method) --rank $(rank) -o $@

$(B)/rc_%.stencil.npz: $(B)/rc_%.txt
	$(MODEL).rc_ladder stencil $< $@

$(B)/rc_%.rom.npz: $(B)/rc_V.npy $(B)/rc_U.npy $(B)/rc_%.txt $(B)/rc_%.stencil.npz
	$(QDEIM) reduce $< --rank $(rank) --input B=$(B)/rc.npz:B --input neighbours=$(B)/rc_$*.stencil.npz \
	  --basis $(B)/rc_U.npy --basis-rank $(rank) --indices $(B)/rc_$*.txt -o $@

$(B)/rc_%.json: $(B)/rc.npz $(B)/rc_V.npy $(B)/rc_%.rom.npz
	$(MODEL).rc_ladder reduced $^ > $@

# FitzHugh-Nagumo (section 2.2.1)

$(B)/fn.mat: models/fitzhugh_nagumo.py | $(B)
	$(MODEL).fitzhugh_nagumo full $@

$(B)/fn_V.npy: $(B)/fn.mat
	$(QDEIM) pod $<:X -o $@

$(B)/fn_U.npy: $(B)/fn.mat
	$(QDEIM) pod $<:F -o $@

$(B)/fn_%.txt: $(B)/fn_U.npy
	$(QDEIM) select $< --method $(method) --rank $(rank) -o $@

$(B)/fn_%.rom.npz: $(B)/fn_V.npy $(B)/fn_U.npy $(B)/fn_%.txt
	$(QDEIM) reduce $< --rank $(rank) --operator E=$(B)/fn.mat:E --operator A=$(B)/fn.mat:A --input B=$(B)/fn.mat:B \
	  --basis $(B)/fn_U.npy --basis-rank $(rank) --indices $(B)/fn_$*.txt -o $@

$(B)/fn_%.json: $(B)/fn.mat $(B)/fn_V.npy $(B)/fn_%.rom.npz
	$(MODEL).fitzhugh_nagumo reduced $^ > $@
