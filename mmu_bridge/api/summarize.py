from mmu_bridge.analysis.summary import summarize as summarize
