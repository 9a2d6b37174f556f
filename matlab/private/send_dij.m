function dij = send_dij(job, dij)
% Write the matrices in blocks of columns, and give the rest of the dij with a description in place of each.
% No MAT-file that both MATLAB and Octave can write holds a variable over 2 GB.

% By minMU and doseGrid.cubeCoordOffset Python tells matRad 3 from 2.10, so no field is added or filled in.
marks = {'quantities', 'sqrtBetaDose', 'mAlphaDose'};  % of pyRadPlan and of a variable RBE
matrices = dij.physicalDose;
dij = keep_fields(dij, [{'doseGrid', 'ctGrid', 'totalNumOfBixels', 'beamNum', 'rayNum', 'bixelNum', 'RBE', ...
                         'minMU', 'maxMU', 'numParticlesPerMU', 'numOfParticlesPerMU', ...
                         'numOfRemovedSpots', 'mmuBridge'}, marks]);
for name = marks
    if isfield(dij, name{1})
        dij.(name{1}) = [];
    end
end
if ~iscell(matrices)
    matrices = {matrices};
end
dij.physicalDose = cell(size(matrices));
blockCount = 0;
for i = 1:size(matrices, 1):numel(matrices)  % the first CT phase
    matrix = matrices{i};
    if isnumeric(matrix) && isreal(matrix) && ismatrix(matrix) && ~isempty(matrix)
        firstBlock = blockCount + 1;
        blockCount = write_blocks(job, matrix, blockCount);
        dij.physicalDose{i} = struct('mmuBlocks', [firstBlock, blockCount], 'entries', nnz(matrix));
    elseif ~isempty(matrix)
        error('mmu:badInput', 'dij.physicalDose{%d} should be a sparse matrix, voxels x spots.', i);
    end
end
dij = plain_value(dij);
end

function blockCount = write_blocks(job, matrix, blockCount)
blockBytes = str2double(getenv('MMU_BRIDGE_BLOCK_BYTES'));  % for tests
if ~(blockBytes > 0)
    blockBytes = 2^25;
end
blockEntries = blockBytes / 16;
spots = size(matrix, 2);
width = ceil(spots * blockEntries / max(nnz(matrix), 1));
first = 1;
while first <= spots
    last = min(first + width - 1, spots);
    block = sparse(double(plain_value(matrix(:, first:last))));
    if nnz(block) > 4 * blockEntries && last > first
        width = ceil((last - first + 1) / 2);
    else
        blockCount = blockCount + 1;
        save_variables(fullfile(job, sprintf('case.%d.mat', blockCount)), struct('block', block));
        first = last + 1;
    end
end
end
