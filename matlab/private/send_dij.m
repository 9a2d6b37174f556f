function dij = send_dij(job, dij, names, phases)
% Write the matrices in blocks of columns, and give the rest of the dij with a description in place of each.
% No MAT-file that both MATLAB and Octave can write holds a variable over 2 GB.
% Only the matrices with these names are sent, and of those only these CT phases.

% By minMU and doseGrid.cubeCoordOffset Python tells matRad 3 from 2.10, so no field is added or filled in.
marks = {'quantities', 'sqrtBetaDose', 'mAlphaDose'};  % of pyRadPlan and of a variable RBE
sent = keep_fields(dij, names);
tissue = {};
if ~isequal(names, {'physicalDose'})
    tissue = {'ax', 'bx'};
end
dij = keep_fields(dij, [{'doseGrid', 'ctGrid', 'totalNumOfBixels', 'beamNum', 'rayNum', 'bixelNum', 'RBE', ...
                         'minMU', 'maxMU', 'numParticlesPerMU', 'numOfParticlesPerMU', ...
                         'numOfRemovedSpots', 'mmuBridge'}, marks, tissue]);
for name = marks
    if isfield(dij, name{1})
        dij.(name{1}) = [];
    end
end
blockCount = 0;
for name = fieldnames(sent)'
    [dij.(name{1}), blockCount] = send_cells(job, sent.(name{1}), name{1}, phases, blockCount);
end
dij = plain_value(dij);
end

function [descriptions, blockCount] = send_cells(job, matrices, name, phases, blockCount)
if ~iscell(matrices)
    matrices = {matrices};
end
descriptions = cell(size(matrices));
for i = find(ismember(mod(0:numel(matrices) - 1, size(matrices, 1)) + 1, phases))
    matrix = matrices{i};
    if isnumeric(matrix) && isreal(matrix) && ismatrix(matrix) && ~isempty(matrix)
        firstBlock = blockCount + 1;
        blockCount = write_blocks(job, matrix, blockCount);
        descriptions{i} = struct('mmuBlocks', [firstBlock, blockCount], 'entries', nnz(matrix));
    elseif ~isempty(matrix)
        error('mmu:badInput', 'dij.%s{%d} should be a sparse matrix, voxels x spots.', name, i);
    end
end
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
