classdef Octave_Optimizer
    % The second output of mmu_optimize in Octave, whose MAT-files cannot hold a function handle.
    % It answers as the struct does that MATLAB gets.
    properties
        wResult  % mh:ignore_style
        resultInfo  % mh:ignore_style
    end
    methods

        function [message, flag] = getStatus(this)  % mh:ignore_style
            message = this.resultInfo.message;
            flag = this.resultInfo.status;
        end

        function names = fieldnames(~)
            names = {'wResult'; 'resultInfo'; 'getStatus'};
        end

        function found = isfield(this, names)
            found = ismember(names, fieldnames(this));
        end

        function answer = isstruct(~)
            answer = true;
        end

    end
end
